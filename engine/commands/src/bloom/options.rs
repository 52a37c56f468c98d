//! How BF.RESERVE and BF.INSERT describe a new filter. The errors are Redis 8's, some of which have no code.

use super::filter::{MAX_CAPACITY, MAX_EXPANSION, Shape};
use crate::prelude::*;

pub struct Options {
    error_rate: f64,
    capacity: i64,
    expansion: i64,
    may_grow: bool,
    pub must_exist: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { error_rate: 0.01, capacity: 100, expansion: 2, may_grow: true, must_exist: false }
    }
}

fn is_rate(rate: &f64) -> bool {
    0.0 < *rate && *rate < 1.0
}

impl Options {
    /// `args` follow the key. Words that mean nothing are ignored, as on Redis.
    pub fn of_reserve(args: &[&[u8]]) -> Result<Self> {
        let in_range = |arg: &[u8], name, min, max| match arg.int() {
            Ok(value) if (min..=max).contains(&value) => Ok(value),
            Ok(_) => Err(Error::new(format!("ERR {name} must be in the range [{min}, {max}]"))),
            Err(_) => Err(Error::new(format!("ERR bad {name}"))),
        };
        let (numbers, words) = args.split_at(2);
        if words.len() > 3 {
            return Err(Error::arity("bf.reserve"));
        }
        let error_rate = numbers[0].float().or(Err(Error::fixed("ERR bad error rate")))?;
        if !is_rate(&error_rate) {
            return Err(Error::fixed("ERR error rate must be in the range (0.000000, 1.000000)"));
        }
        let capacity = in_range(numbers[1], "capacity", 1, MAX_CAPACITY as i64)?;
        let may_grow = !words.iter().any(|word| word.is("nonscaling"));
        let mut options = Self { error_rate, capacity, may_grow, ..Self::default() };
        if let Some(at) = words.iter().position(|word| word.is("expansion")) {
            let expansion = words.get(at + 1).ok_or(Error::fixed("ERR no expansion"))?;
            options.expansion = in_range(expansion, "expansion", 0, MAX_EXPANSION.into())?;
            if options.expansion > 0 && !may_grow {
                return Err(Error::fixed("Nonscaling filters cannot expand"));
            }
        }
        Ok(options)
    }

    /// `args` follow the key. Returns the items too.
    pub fn of_insert<'a>(args: &'a [&'a [u8]]) -> Result<(Self, &'a [&'a [u8]])> {
        let (mut options, mut rest) = (Self::default(), args.iter());
        loop {
            let mut next = || rest.next().ok_or_else(|| Error::arity("bf.insert"));
            match next()?.keyword().as_bytes() {
                b"capacity" => options.capacity = next()?.int_or(1..=MAX_CAPACITY as i64, "Bad capacity")?,
                b"expansion" => options.expansion = next()?.int_or(0..=MAX_EXPANSION.into(), "Bad expansion")?,
                b"error" => {
                    options.error_rate = next()?.float().ok().filter(is_rate).ok_or(Error::fixed("Bad error rate"))?;
                }
                b"nocreate" => options.must_exist = true,
                b"nonscaling" => options.may_grow = false,
                b"items" if rest.len() == 0 => return Err(Error::arity("bf.insert")),
                b"items" => return Ok((options, rest.as_slice())),
                _ => return Err(Error::fixed("Unknown argument received")),
            }
        }
    }

    /// Nothing if no filter can be that exact.
    pub fn shape(&self) -> Option<Shape> {
        Shape::new(self.error_rate, self.capacity as u64, if self.may_grow { self.expansion as u16 } else { 0 })
    }
}
