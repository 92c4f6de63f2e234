//! Builds the tree from tokens. A block's labels become nested objects, which is how JSON spells them.

use std::cell::Cell;
use std::collections::HashMap;

use super::lexer::{Lexer, Token};
use super::{Entry, Error, MAX_DEPTH, Position, Usage, Value};

pub(super) fn parse(text: &[u8]) -> Result<Vec<Entry>, Error> {
    let mut lexer = Lexer::new(text)?;
    let (token, position) = lexer.next()?;
    let mut parser = Parser { lexer, token, position };
    if !parser.lexer.json {
        return parser.body(None, 0);
    }
    let entries = parser.object(0)?;
    if parser.token == Token::End { Ok(entries) } else { Err(parser.expected("the end of the text")) }
}

struct Parser<'t> {
    lexer: Lexer<'t>,
    /// The next token, not yet consumed.
    token: Token,
    position: Position,
}

impl Parser<'_> {
    fn advance(&mut self) -> Result<(), Error> {
        (self.token, self.position) = self.lexer.next()?;
        Ok(())
    }

    fn at(&self, mark: u8) -> bool {
        self.token == Token::Mark(mark)
    }

    fn skip(&mut self, mark: u8) -> Result<bool, Error> {
        if self.at(mark) { self.advance().map(|()| true) } else { Ok(false) }
    }

    fn expected(&self, wanted: &str) -> Error {
        let found = match self.token {
            Token::Mark(mark) => format!("\"{}\"", char::from(mark)),
            Token::Word(_) => "a word without quotes".into(),
            Token::Number(_) => "a number".into(),
            Token::String(_) => "a string".into(),
            Token::End => "the end of the text".into(),
        };
        Error::new(self.position, format!("expected {wanted}, but found {found}"))
    }

    fn deeper(&self, depth: usize) -> Result<usize, Error> {
        if depth < MAX_DEPTH {
            Ok(depth + 1)
        } else {
            Err(Error::new(self.position, format!("nested deeper than the limit of {MAX_DEPTH}")))
        }
    }

    fn object(&mut self, depth: usize) -> Result<Vec<Entry>, Error> {
        let opened = self.position;
        self.advance()?;
        self.body(Some(opened), depth)
    }

    /// Reads entries up to the brace that closes `opened`, or else to the end.
    fn body(&mut self, opened: Option<Position>, depth: usize) -> Result<Vec<Entry>, Error> {
        let mut entries = Vec::new();
        let mut seen = HashMap::new();
        loop {
            match opened {
                None if self.token == Token::End => return Ok(entries),
                Some(opened) if self.token == Token::End => return Err(Error::new(opened, "this { is never closed")),
                Some(_) if self.skip(b'}')? => return Ok(entries),
                _ => {}
            }
            let entry = self.entry(false, depth)?;
            let is_block = entry.value.is_block();
            if let Some((first, was_block)) = seen.insert(entry.key.clone(), (entry.position, is_block))
                && !(is_block && was_block)
            {
                return Err(Error::repeated(&entry, first));
            }
            entries.push(entry);
            if !self.skip(b',')? && self.lexer.json && !self.at(b'}') && self.token != Token::End {
                return Err(self.expected(r#""," or "}""#));
            }
        }
    }

    fn entry(&mut self, is_label: bool, depth: usize) -> Result<Entry, Error> {
        let (position, json) = (self.position, self.lexer.json);
        let key = match &mut self.token {
            Token::String(key) => std::mem::take(key),
            Token::Word(key) if !json => std::mem::take(key),
            _ => return Err(self.expected(if json { "a key in double quotes" } else { "a key" })),
        };
        self.advance()?;
        let value = match self.token {
            Token::Mark(b':') if json => self.advance().and_then(|()| self.value(depth))?,
            _ if json => return Err(self.expected(r#"":""#)),
            Token::Mark(b'=') if !is_label => self.advance().and_then(|()| self.value(depth))?,
            Token::Mark(b'{') => self.value(depth)?,
            Token::String(_) | Token::Word(_) => Value::Object(vec![self.entry(true, self.deeper(depth)?)?]),
            _ if is_label => return Err(self.expected(r#""{" after the labels, or "=" after the first word"#)),
            _ => return Err(self.expected(r#""=" or "{""#)),
        };
        Ok(Entry { key, value, position, usage: Cell::new(Usage::Unread) })
    }

    fn value(&mut self, depth: usize) -> Result<Value, Error> {
        let value = match &mut self.token {
            Token::Mark(b'{') => return self.object(self.deeper(depth)?).map(Value::Object),
            Token::Mark(b'[') => return self.list(self.deeper(depth)?).map(Value::List),
            Token::String(text) => Value::String(std::mem::take(text)),
            Token::Number(digits) => Value::Number(std::mem::take(digits)),
            Token::Word(word) if word == "true" || word == "false" => Value::Bool(word == "true"),
            Token::Word(word) if word == "null" && self.lexer.json => Value::Null,
            _ => return Err(self.expected("a value")),
        };
        self.advance()?;
        Ok(value)
    }

    fn list(&mut self, depth: usize) -> Result<Vec<Value>, Error> {
        self.advance()?;
        let mut items = Vec::new();
        while !self.skip(b']')? {
            items.push(self.value(depth)?);
            if !self.skip(b',')? && !self.at(b']') {
                return Err(self.expected(r#""," or "]""#));
            }
        }
        Ok(items)
    }
}
