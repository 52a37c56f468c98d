//! Turns a row's line of syntax into the tree of arguments that COMMAND DOCS gives, from which clients make hints.

use redoubt_resp::Reply;

#[derive(Clone, Debug, PartialEq, Eq)]
enum Shape {
    /// Only its token.
    Word,
    Value(&'static str),
    Block(Vec<Argument>),
    OneOf(Vec<Argument>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Argument {
    token: Option<&'static str>,
    shape: Shape,
    optional: bool,
    multiple: bool,
    /// The token comes again with each value.
    repeats_token: bool,
}

type Words<'a> = std::iter::Peekable<&'a mut dyn Iterator<Item = &'static str>>;

pub fn parse(syntax: &'static str) -> Vec<Argument> {
    let pieces = syntax.split(' ').flat_map(|word| word.split_inclusive(['[', ']', '<', '>']));
    let split_closer = |piece: &'static str| piece.split_at(piece.trim_end_matches([']', '>']).len());
    let mut words = pieces.flat_map(|piece| <[_; 2]>::from(split_closer(piece))).filter(|word| !word.is_empty());
    sequence(&mut (&mut words as &mut dyn Iterator<Item = _>).peekable()).0
}

/// The arguments up to a bar or a closing bracket, and whether they end in an ellipsis.
fn sequence(words: &mut Words) -> (Vec<Argument>, bool) {
    let (mut arguments, mut repeats) = (Vec::<Argument>::new(), false);
    while let Some(word) = words.next_if(|word| !["|", "]", ">"].contains(word)) {
        let bare_token = arguments.pop_if(|last| {
            last.shape == Shape::Word && !last.optional && !matches!(word, "[" | "...") && !is_token(word)
        });
        let token = bare_token.and_then(|bare| bare.token);
        match word {
            "..." => repeats = true,
            "[" | "<" => group(words, word == "[", token, &mut arguments),
            _ if is_token(word) => arguments.push(Argument::new(Some(word), Shape::Word)),
            _ => arguments.push(Argument::new(token, Shape::Value(word))),
        }
    }
    (arguments, repeats)
}

fn group(words: &mut Words, optional: bool, token: Option<&'static str>, before: &mut Vec<Argument>) {
    let (first, repeats) = sequence(words);
    let mut choices = vec![first];
    while words.next() == Some("|") {
        choices.push(sequence(words).0);
    }
    // `a [a ...]` is one argument that may repeat.
    let start = before.len().saturating_sub(choices[0].len());
    if repeats && before[start..].iter().map(|earlier| &earlier.shape).eq(choices[0].iter().map(|again| &again.shape)) {
        let repeated = Argument::joined(before.split_off(start));
        let repeats_token = repeated.token.is_some() && choices[0][0].token.is_some();
        return before.push(Argument { multiple: true, repeats_token, ..repeated });
    }
    let mut choices: Vec<_> = choices.into_iter().map(Argument::joined).collect();
    let inner = if choices.len() == 1 { choices.remove(0) } else { Argument::new(None, Shape::OneOf(choices)) };
    before.push(Argument { token: token.or(inner.token), optional, multiple: repeats || inner.multiple, ..inner });
}

fn is_token(word: &str) -> bool {
    word != "<" && !word.bytes().any(|byte| byte.is_ascii_lowercase())
}

impl Argument {
    fn new(token: Option<&'static str>, shape: Shape) -> Self {
        Self { token, shape, optional: false, multiple: false, repeats_token: false }
    }

    fn joined(mut parts: Vec<Self>) -> Self {
        if parts.len() == 1 { parts.remove(0) } else { Self::new(None, Shape::Block(parts)) }
    }

    fn name(&self) -> String {
        match &self.shape {
            Shape::Word => self.token.unwrap_or_default().to_lowercase(),
            Shape::Value(name) => (*name).into(),
            Shape::Block(parts) | Shape::OneOf(parts) => parts.iter().map(Self::name).collect::<Vec<_>>().join("-"),
        }
    }

    pub fn write(&self, reply: &mut Reply) {
        let (kind, parts) = match &self.shape {
            Shape::Word => ("pure-token", &[][..]),
            Shape::Value(name) if name.trim_end_matches(char::is_numeric).ends_with("key") => ("key", &[][..]),
            Shape::Value(_) => ("string", &[][..]),
            Shape::Block(parts) => ("block", &parts[..]),
            Shape::OneOf(parts) => ("oneof", &parts[..]),
        };
        let flags = [(self.optional, "optional"), (self.multiple, "multiple"), (self.repeats_token, "multiple_token")];
        let flags: Vec<_> = flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)).collect();
        reply.map(3 + usize::from(self.token.is_some()) + usize::from(!flags.is_empty()));
        reply.field("name").bulk(self.name());
        reply.field("type").bulk(kind);
        if parts.is_empty() {
            reply.field("display_text").bulk(self.name());
        }
        if let Some(token) = self.token {
            reply.field("token").bulk(token);
        }
        if !flags.is_empty() {
            reply.field("flags").set(flags.len());
            flags.into_iter().for_each(|flag| reply.simple(flag));
        }
        if !parts.is_empty() {
            reply.field("arguments").array(parts.len());
            parts.iter().for_each(|part| part.write(reply));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outline(argument: &Argument) -> String {
        let list =
            |parts: &[Argument], between| format!("({})", parts.iter().map(outline).collect::<Vec<_>>().join(between));
        let body = match &argument.shape {
            Shape::Word => String::new(),
            Shape::Value(name) => (*name).into(),
            Shape::Block(parts) => list(parts, " "),
            Shape::OneOf(parts) => list(parts, "|"),
        };
        let mark = |is_set, mark| if is_set { mark } else { "" };
        let marks = [mark(argument.multiple, "+"), mark(argument.repeats_token, "+"), mark(argument.optional, "?")];
        [argument.token.unwrap_or_default(), &body, &marks.concat()].concat()
    }

    #[test]
    fn reads_options_choices_and_repetition() {
        for (syntax, expected) in [
            ("key [NX | XX] [EX seconds]", "key (NX|XX)? EXseconds?"),
            ("key field value [field value ...]", "key (field value)+"),
            ("[channel [channel ...]]", "channel+?"),
            ("[TYPE <A | B>] [LIMIT offset count]", "TYPE(A|B)? (LIMIToffset count)?"),
            ("[GET pattern [GET pattern ...]] [ID id [id ...]]", "GETpattern++? IDid+?"),
            ("", ""),
        ] {
            assert_eq!(parse(syntax).iter().map(outline).collect::<Vec<_>>().join(" "), expected);
        }
    }
}
