//! How far a long command has come.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use super::console::note;

/// One line that is rewritten on a terminal, and a line now and then in a log.
pub(super) struct Progress {
    shown: Instant,
    is_on_screen: bool,
    is_terminal: bool,
}

impl Progress {
    pub(super) fn new() -> Self {
        Self { shown: Instant::now(), is_on_screen: false, is_terminal: io::stderr().is_terminal() }
    }

    pub(super) fn show(&mut self, text: impl Display) {
        let is_terminal = self.is_terminal;
        if (self.is_on_screen || !is_terminal)
            && self.shown.elapsed() < Duration::from_millis(if is_terminal { 100 } else { 2000 })
        {
            return;
        }
        (self.shown, self.is_on_screen) = (Instant::now(), is_terminal);
        if is_terminal { write!(io::stderr(), "\r{text}\x1b[K").unwrap_or_default() } else { note(text) }
    }

    pub(super) fn bar(&mut self, done: i64, total: i64, text: impl Display) {
        const WIDTH: usize = 24;
        let share = (done as f64 / total.max(1) as f64).clamp(0.0, 1.0);
        // Formatted only if it is shown.
        self.show(std::fmt::from_fn(|f| {
            let bar = "#".repeat((share * WIDTH as f64) as usize);
            write!(f, "[{bar:.<WIDTH$}] {:3.0}%  {text}", share * 100.0)
        }));
    }

    pub(super) fn clear(&mut self) {
        if std::mem::take(&mut self.is_on_screen) {
            write!(io::stderr(), "\r\x1b[K").unwrap_or_default();
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.clear();
    }
}
