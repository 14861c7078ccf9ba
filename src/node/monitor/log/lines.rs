//! Cuts bytes into lines of text, in bounded memory, wherever the reads happen to end.

use std::io::BufRead;

/// A longer line is cut to this. What matters in the common format comes first.
pub(super) const MAX_LINE: usize = 64 << 10;

#[derive(Default)]
pub(super) struct LineSplitter {
    /// The line so far.
    line: Vec<u8>,
    lacks_start: bool,
}

impl LineSplitter {
    /// Makes a splitter that drops its first, partial line. Use it after a seek.
    pub(super) fn from_mid_line() -> Self {
        Self { line: Vec::new(), lacks_start: true }
    }

    /// Calls `on_line` for each line that `bytes` completes, except blank ones.
    pub(super) fn feed(&mut self, mut bytes: &[u8], on_line: &mut dyn FnMut(&str)) {
        loop {
            // A server that does not append leaves a hole where its log was truncated.
            if let [0, ..] = bytes
                && self.line.is_empty()
            {
                bytes = &bytes[bytes.iter().take_while(|&&byte| byte == 0).count()..];
                self.lacks_start = false;
            }
            let Ok(1..) = bytes.read_until(b'\n', &mut self.line) else { return };
            let has_end = self.line.ends_with(b"\n");
            if has_end || self.line.len() >= MAX_LINE {
                self.line.truncate(MAX_LINE);
                let text = String::from_utf8_lossy(&self.line);
                let text = text.strip_prefix('\u{feff}').unwrap_or(&text).trim_ascii();
                if !self.lacks_start && !text.is_empty() {
                    on_line(text);
                }
                self.line.clear();
                self.lacks_start = !has_end;
            }
        }
    }
}
