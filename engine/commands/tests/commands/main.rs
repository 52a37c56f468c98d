mod generic;
mod harness;
mod string;
