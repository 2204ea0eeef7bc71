//! Cutting a JSON document of any length into the objects at one depth, so that each can be parsed alone.

use crate::trace::TraceError;

const MAX_OBJECT: usize = 8 << 20;
const MAX_DEPTH: usize = 100;
const MAX_KEY: usize = 256;

/// Gives the objects that stand at the top, or in a list, inside exactly `depth` brackets.
pub struct Splitter {
    depth: usize,
    open: Vec<u8>,
    is_in_string: bool,
    is_escaped: bool,
    line: usize,
    /// The line on which the present object started.
    object_line: Option<usize>,
    object: Vec<u8>,
    /// Outside the objects: the latest string, and the key of the list that we are in.
    string: Vec<u8>,
    list: Vec<u8>,
}

impl Splitter {
    pub fn new(depth: usize) -> Self {
        Self {
            depth,
            open: Vec::new(),
            is_in_string: false,
            is_escaped: false,
            line: 1,
            object_line: None,
            object: Vec::new(),
            string: Vec::new(),
            list: Vec::new(),
        }
    }

    /// `on_object` also gets the line on which the object starts, and the key of its list.
    pub fn feed(
        &mut self,
        bytes: &[u8],
        mut on_object: impl FnMut(usize, &[u8], &[u8]) -> Result<(), TraceError>,
    ) -> Result<(), TraceError> {
        for &byte in bytes {
            let is_wanted = self.open.len() == self.depth && self.open.last() != Some(&b'{');
            if byte == b'{' && is_wanted && !self.is_in_string {
                self.object_line = Some(self.line);
            }
            if self.object_line.is_none() {
                self.note_key(byte);
            }
            self.step(byte).map_err(|cause| TraceError::at(self.line, cause))?;
            let Some(line) = self.object_line else { continue };
            self.object.push(byte);
            if self.object.len() > MAX_OBJECT {
                return Err(TraceError::at(line, "an object is larger than the limit of 8 MiB"));
            }
            if self.open.len() == self.depth {
                on_object(line, &self.list, &self.object)?;
                self.object.clear();
                self.object_line = None;
            }
        }
        Ok(())
    }

    fn note_key(&mut self, byte: u8) {
        match byte {
            b'"' if !self.is_in_string => self.string.clear(),
            b'"' => {}
            _ if self.is_in_string && self.string.len() < MAX_KEY => self.string.push(byte),
            b'[' if !self.is_in_string && self.open.last() == Some(&b'{') => self.list.clone_from(&self.string),
            _ => {}
        }
    }

    fn step(&mut self, byte: u8) -> Result<(), String> {
        match byte {
            b'\n' if self.is_in_string => return Err("a string is left open".into()),
            b'\n' => self.line += 1,
            _ if self.is_escaped => self.is_escaped = false,
            b'\\' if self.is_in_string => self.is_escaped = true,
            b'"' => self.is_in_string = !self.is_in_string,
            _ if self.is_in_string => {}
            b'{' | b'[' if self.open.len() == MAX_DEPTH => {
                return Err(format!("it nests deeper than the limit of {MAX_DEPTH}"));
            }
            b'{' | b'[' => self.open.push(byte),
            b'}' if self.open.pop() == Some(b'{') => {}
            b']' if self.open.pop() == Some(b'[') => {}
            b'}' | b']' => return Err(format!("this `{}` closes nothing that is open", char::from(byte))),
            _ if self.open.is_empty() && !byte.is_ascii_whitespace() && byte != b',' => {
                return Err("there is text outside the JSON".into());
            }
            _ => {}
        }
        Ok(())
    }

    pub fn finish(&self) -> Result<(), TraceError> {
        if self.open.is_empty() { Ok(()) } else { Err(TraceError::at(self.line, "the JSON is cut short")) }
    }
}
