//! Reads a value of any type, pausing inside a long one.

use std::{io::BufRead, task::Poll};

use redoubt_values::{Kind, Limits, Value, stream::NodeLimits};

use super::{
    Input,
    collection::{CollectionReader, FIELD_TTLS, Layout},
    module::module_name,
    stream::StreamReader,
};
use crate::rdb::{
    codes::value_type::*,
    error::{Cause, Result},
};

enum Paused {
    Collection(Box<CollectionReader>),
    Stream(Box<StreamReader>),
}

pub struct ValueReader {
    limits: Limits,
    stream_nodes: NodeLimits,
    /// Becomes the next flat value. Giving it back saves that one an allocation.
    pub buffer: Vec<u8>,
    scratch: [Vec<u8>; 2],
    paused: Option<Paused>,
}

/// A value, which is none if it is an empty collection, or pending if the work ran out. A flat one may have room to spare.
type Progress = Result<Poll<Option<Value>>>;

impl ValueReader {
    pub fn new(limits: Limits, stream_nodes: NodeLimits) -> Self {
        Self { limits, stream_nodes, buffer: Vec::new(), scratch: Default::default(), paused: None }
    }

    /// Reads a value of the type `code`, or goes on with it, until the input's work reaches `until`.
    #[inline]
    pub fn read(&mut self, input: &mut Input<impl BufRead>, code: u8, until: u64) -> Progress {
        if code != STRING {
            return self.read_compound(input, code, until);
        }
        input.string(&mut self.buffer)?;
        Ok(Poll::Ready(Some(Value::Flat(Kind::String, std::mem::take(&mut self.buffer)))))
    }

    /// What the table of a collection that is half read would allocate, if it had to grow now.
    pub fn table_growth_bytes(&self) -> usize {
        if let Some(Paused::Collection(reader)) = &self.paused { reader.table_growth_bytes() } else { 0 }
    }

    fn read_compound(&mut self, input: &mut Input<impl BufRead>, code: u8, until: u64) -> Progress {
        let mut stream = match (self.paused.take(), Layout::of(code), code) {
            (Some(Paused::Collection(reader)), ..) => return self.read_collection(input, *reader, until),
            (Some(Paused::Stream(reader)), ..) => *reader,
            (None, Some(layout), _) => {
                let reader = CollectionReader::begin(input, layout, self.limits, std::mem::take(&mut self.buffer))?;
                return self.read_collection(input, reader, until);
            }
            (None, None, STREAM_1 | STREAM_2 | STREAM_3 | STREAM_4 | STREAM_5) => {
                StreamReader::begin(input, code, self.stream_nodes)?
            }
            (None, None, _) => return Err(Cause::Unsupported(name_of_type(input, code)?)),
        };
        if stream.advance(input, &mut self.scratch, until)? {
            return Ok(Poll::Ready(Some(stream.finish())));
        }
        self.paused = Some(Paused::Stream(stream.into()));
        Ok(Poll::Pending)
    }

    #[inline]
    fn read_collection(
        &mut self,
        input: &mut Input<impl BufRead>,
        mut reader: CollectionReader,
        until: u64,
    ) -> Progress {
        if reader.advance(input, &mut self.scratch, until)? {
            return Ok(Poll::Ready(reader.finish()));
        }
        self.paused = Some(Paused::Collection(reader.into()));
        Ok(Poll::Pending)
    }
}

fn name_of_type(input: &mut Input<impl BufRead>, code: u8) -> Result<String> {
    Ok(match code {
        PRERELEASE_MODULE | MODULE => format!("a value of the module type {}", module_name(input.length()?)),
        EXPIRING_HASH => FIELD_TTLS.into(),
        ARRAY => "an array (ARSET)".into(),
        _ => format!("a value of the unknown type {code}"),
    })
}
