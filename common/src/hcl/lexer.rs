//! Splits text into tokens. It works on bytes, so that a comment may be in any code page.

use super::{Error, Position};

#[derive(PartialEq)]
pub(super) enum Token {
    /// One of `{ } [ ] , = :`.
    Mark(u8),
    Word(String),
    Number(String),
    String(String),
    End,
}

const NO_BREAK_SPACE: &[u8] = "\u{a0}".as_bytes();
const NOT_UTF8: &str = "this text is not UTF-8; save the file as UTF-8";

pub(super) struct Lexer<'t> {
    rest: &'t [u8],
    position: Position,
    pub(super) json: bool,
}

impl<'t> Lexer<'t> {
    pub(super) fn new(text: &'t [u8]) -> Result<Self, Error> {
        let mut lexer = Self { rest: text, position: Position { line: 1, column: 1 }, json: false };
        lexer.skip_blanks()?;
        lexer.json = lexer.rest.starts_with(b"{");
        Ok(lexer)
    }

    pub(super) fn next(&mut self) -> Result<(Token, Position), Error> {
        self.skip_blanks()?;
        let start = self.position;
        let token = match self.rest {
            [] => Ok(Token::End),
            [b'{' | b'}' | b'[' | b']' | b',' | b'=' | b':', ..] => Ok(Token::Mark(self.take(1)[0])),
            [b'"', ..] if self.json => self.json_string().map(Token::String),
            [b'"', ..] => self.string().map(Token::String),
            [b'<', b'<', ..] if !self.json => self.heredoc().map(Token::String),
            [b'0'..=b'9', ..] | [b'-', b'0'..=b'9', ..] => self.number().map(Token::Number),
            [b'a'..=b'z' | b'A'..=b'Z' | b'_', ..] => {
                Ok(Token::Word(String::from_utf8_lossy(self.take_while(is_word_byte)).into_owned()))
            }
            _ => Err(self.stray_character()),
        };
        token.map(|token| (token, start)).map_err(|message| Error::new(start, message))
    }

    fn take(&mut self, count: usize) -> &'t [u8] {
        let (taken, rest) = self.rest.split_at(count.min(self.rest.len()));
        self.rest = rest;
        for byte in taken {
            match byte {
                b'\n' => self.position = Position { line: self.position.line + 1, column: 1 },
                0x80..0xc0 => {}
                _ => self.position.column += 1,
            }
        }
        taken
    }

    fn take_while(&mut self, wanted: impl Fn(u8) -> bool) -> &'t [u8] {
        self.take(self.rest.iter().take_while(|&&byte| wanted(byte)).count())
    }

    fn take_line(&mut self) -> &'t [u8] {
        let line = self.take_while(|byte| byte != b'\n');
        self.take(1);
        line
    }

    fn skip_blanks(&mut self) -> Result<(), Error> {
        loop {
            match self.rest {
                [b' ' | b'\t' | b'\n', ..] => self.take(1),
                [b'#', ..] | [b'/', b'/', ..] => self.take_line(),
                [b'/', b'*', comment @ ..] => match comment.windows(2).position(|pair| pair == b"*/") {
                    Some(length) => self.take(length + 4),
                    None => return Err(Error::new(self.position, "this comment is never closed with */")),
                },
                rest if rest.starts_with(NO_BREAK_SPACE) => self.take(NO_BREAK_SPACE.len()),
                _ => return Ok(()),
            };
        }
    }

    fn stray_character(&self) -> String {
        match self.rest.utf8_chunks().next().and_then(|chunk| chunk.valid().chars().next()) {
            Some('\'' | '‘' | '’' | '“' | '”' | '„') => "strings go between plain double quotes (\")".into(),
            Some(character) => format!("unexpected character {character:?}"),
            None => NOT_UTF8.into(),
        }
    }

    fn number(&mut self) -> Result<String, String> {
        let text = String::from_utf8_lossy(self.take_while(|byte| is_word_byte(byte) || byte == b'+'));
        let (sign, digits) = text.split_at(usize::from(text.starts_with('-')));
        let in_base = |digits, base| u64::from_str_radix(digits, base).ok().map(|number| format!("{sign}{number}"));
        let number = match digits.as_bytes() {
            [b'0', b'x' | b'X', ..] if !self.json => in_base(&digits[2..], 16),
            [b'0', b'0'..=b'9', ..] if !self.json => in_base(digits, 8),
            _ => text.parse::<f64>().is_ok().then(|| text.to_string()),
        };
        number.ok_or_else(|| "this is not a number; put durations, addresses and other text in double quotes".into())
    }

    fn json_string(&mut self) -> Result<String, String> {
        let mut length = 1;
        loop {
            match self.rest.get(length) {
                None | Some(b'\n') => return Err("this string is never closed".into()),
                Some(b'"') => break,
                Some(b'\\') => length += 2,
                Some(_) => length += 1,
            }
        }
        let literal = str::from_utf8(self.take(length + 1)).map_err(|_| NOT_UTF8)?;
        serde_json::from_str(literal).map_err(|_| "this string has a bad escape or a control character".into())
    }

    /// `${…}` is not interpolated, but what it encloses is taken as written, quotes and line breaks included.
    fn string(&mut self) -> Result<String, String> {
        self.take(1);
        let mut text = Vec::new();
        let mut open_braces = 0_usize;
        loop {
            match (self.rest, open_braces) {
                ([], _) | ([b'\n', ..], 0) => return Err("this string is never closed".into()),
                ([b'"', ..], 0) => break,
                ([b'\\', ..], 0) => self.escape(&mut text).ok_or("this string has a bad escape; write \\\\ for \\")?,
                ([b'$', b'{', ..], 0) => {
                    open_braces = 1;
                    text.extend(self.take(2));
                }
                ([byte, ..], _) => {
                    match byte {
                        b'{' if open_braces > 0 => open_braces += 1,
                        b'}' if open_braces > 0 => open_braces -= 1,
                        _ => {}
                    }
                    text.extend(self.take(1));
                }
            }
        }
        self.take(1);
        String::from_utf8(text).map_err(|_| NOT_UTF8.into())
    }

    fn escape(&mut self, text: &mut Vec<u8>) -> Option<()> {
        self.take(1);
        if self.rest.first()?.is_ascii_digit() {
            text.push(self.digits(3, 8)?.try_into().ok()?);
            return Some(());
        }
        match self.take(1)[0] {
            b'a' => text.push(0x07),
            b'b' => text.push(0x08),
            b'f' => text.push(0x0c),
            b'n' => text.push(b'\n'),
            b'r' => text.push(b'\r'),
            b't' => text.push(b'\t'),
            b'v' => text.push(0x0b),
            b'x' => text.push(self.digits(2, 16)?.try_into().ok()?),
            plain @ (b'\\' | b'"') => text.push(plain),
            size @ (b'u' | b'U') => {
                let character = char::from_u32(self.digits(if size == b'u' { 4 } else { 8 }, 16)?)?;
                text.extend(character.encode_utf8(&mut [0; 4]).bytes());
            }
            _ => return None,
        }
        Some(())
    }

    fn digits(&mut self, count: usize, base: u32) -> Option<u32> {
        let digits = self.take(count);
        let number = digits.iter().try_fold(0, |sum, &digit| Some(sum * base + char::from(digit).to_digit(base)?));
        number.filter(|_| digits.len() == count)
    }

    /// With `<<-`, the closing marker's indent is removed from every line, provided that all of them have it.
    fn heredoc(&mut self) -> Result<String, String> {
        let indented = self.rest.starts_with(b"<<-");
        self.take(if indented { 3 } else { 2 });
        let marker = self.take_line().trim_ascii_end();
        if marker.is_empty() || !marker.iter().copied().all(is_word_byte) {
            return Err("<< must be followed by a word, such as EOF, and the end of the line".into());
        }
        let mut lines = Vec::new();
        let closing = loop {
            if self.rest.is_empty() {
                return Err("this heredoc is never closed".into());
            }
            match self.take_line() {
                line if line.trim_ascii() == marker => break line,
                line => lines.push(line),
            }
        };
        let indent = &closing[..closing.len() - closing.trim_ascii_start().len()];
        let strip = indented && lines.iter().all(|line| line.starts_with(indent));
        let skipped = if strip { indent.len() } else { 0 };
        let text = lines.iter().flat_map(|line| line[skipped..].iter().chain(b"\n")).copied().collect();
        String::from_utf8(text).map_err(|_| NOT_UTF8.into())
    }
}

fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-' | b'.')
}
