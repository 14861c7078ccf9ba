//! Writes the log on a thread of its own, so that a blocked standard error stalls nothing else.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tracing::warn;

/// Bytes that may wait to be written. Further lines are dropped and counted.
const MAX_QUEUED: usize = 1 << 20;

/// How long a process that is ending waits for its last lines to be written.
const FINISH_WAIT: Duration = Duration::from_secs(1);

/// Takes one whole line in each write, and never blocks on the output.
#[derive(Default)]
pub(super) struct LogWriter {
    queue: Mutex<Queue>,
    changed: Condvar,
}

#[derive(Default)]
struct Queue {
    lines: VecDeque<Vec<u8>>,
    /// The size of `lines`, and of the line that is being written.
    bytes: usize,
    dropped: u64,
}

impl LogWriter {
    pub(super) fn start(output: impl Write + Send + 'static) -> io::Result<Arc<Self>> {
        let writer = Arc::<Self>::default();
        let shared = writer.clone();
        thread::Builder::new().name("log".into()).spawn(move || shared.write_to(output))?;
        Ok(writer)
    }

    /// Waits until every line is written, for [`FINISH_WAIT`] at most.
    pub(super) fn finish(&self) {
        self.changed.wait_while_for(&mut self.queue.lock(), |queue| queue.bytes > 0, FINISH_WAIT);
    }

    fn write_to(&self, mut output: impl Write) {
        loop {
            let line = self.next_line();
            // An error in writing the log has nowhere to be reported.
            let _ = output.write_all(&line);
            if let lines @ 1.. = self.take_dropped() {
                warn!(event = "log_dropped", lines, "dropped {lines} log lines: nothing read them");
            }
            self.queue.lock().bytes -= line.len();
            self.changed.notify_all();
        }
    }

    fn next_line(&self) -> Vec<u8> {
        let mut queue = self.queue.lock();
        loop {
            match queue.lines.pop_front() {
                Some(line) => return line,
                None => self.changed.wait(&mut queue),
            }
        }
    }

    /// The count is taken only when the queue is empty, so that there is room for the warning.
    fn take_dropped(&self) -> u64 {
        let mut queue = self.queue.lock();
        if queue.lines.is_empty() { std::mem::take(&mut queue.dropped) } else { 0 }
    }
}

impl Write for &LogWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut queue = self.queue.lock();
        if queue.bytes < MAX_QUEUED {
            queue.bytes += line.len();
            queue.lines.push_back(line.into());
            self.changed.notify_all();
        } else {
            queue.dropped += 1;
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[test]
    fn with_no_reader_it_keeps_the_oldest_lines_up_to_its_limit_and_counts_the_rest() {
        let writer = Arc::<LogWriter>::default();
        let line = |number: usize| format!("{number:1023}\n");
        (0..1030).for_each(|number| (&*writer).write_all(line(number).as_bytes()).unwrap());
        assert_eq!(writer.queue.lock().dropped, 6);

        let (reader, output) = io::pipe().unwrap();
        thread::spawn(move || writer.write_to(output));
        let written = BufReader::new(reader).lines().map(|line| line.unwrap() + "\n");
        assert!(written.take(1024).eq((0..1024).map(line)));
    }
}
