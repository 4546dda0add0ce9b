//! The terminal while `top` has it. Dropping the [`Screen`] gives it back as it was.

use std::io::{self, IsTerminal, Write};

use crossterm::event::{self, KeyCode, KeyEvent, KeyModifiers};
use crossterm::style::{Attribute, Color, Print, SetAttribute, SetForegroundColor};
use crossterm::terminal::{self, Clear, ClearType, DisableLineWrap, EnableLineWrap};
use crossterm::terminal::{EnterAlternateScreen, LeaveAlternateScreen};
use crossterm::{cursor, execute, queue};
use tokio_util::sync::CancellationToken;

use super::frame::{Line, Style, Window};

/// For a terminal that does not know its size, such as a serial line.
const USUAL_COLUMNS: u16 = 80;
const USUAL_ROWS: u16 = 24;

/// The size of standard output, which has no limits unless it is a terminal.
pub fn window() -> Window {
    let size = terminal::window_size().ok().filter(|_| io::stdout().is_terminal());
    let or_usual = |cells: u16, usual: u16| usize::from(if cells == 0 { usual } else { cells });
    Window {
        columns: size.as_ref().map(|size| or_usual(size.columns, USUAL_COLUMNS)),
        rows: size.as_ref().map(|size| or_usual(size.rows, USUAL_ROWS)),
    }
}

/// The whole terminal.
pub struct Screen(());

impl Screen {
    /// Takes the terminal, and cancels `quit` when a key says to.
    pub fn open(quit: CancellationToken) -> io::Result<Self> {
        let screen = Self(());
        if io::stdin().is_terminal() {
            // In raw mode, Ctrl-Z cannot leave the shell with a terminal in this state.
            terminal::enable_raw_mode()?;
            // A thread of its own, since the runtime would wait for this read when it shuts down.
            std::thread::Builder::new().name("keys".into()).spawn(move || {
                while event::read().is_ok_and(|event| !event.as_key_event().is_some_and(quits)) {}
                quit.cancel();
            })?;
        }
        // Without wrapping, characters of double width cannot push a line into the next.
        execute!(io::stdout(), EnterAlternateScreen, cursor::Hide, DisableLineWrap)?;
        Ok(screen)
    }

    /// Replaces what is shown, in one write so that it does not flicker.
    pub fn draw(&mut self, lines: &[Line]) -> io::Result<()> {
        let mut frame = Vec::new();
        for (row, Line { style, text }) in (0..=u16::MAX).zip(lines) {
            queue!(frame, cursor::MoveTo(0, row), Clear(ClearType::CurrentLine))?;
            // The colour comes first, because under NO_COLOR it resets the attributes.
            if matches!(style, Style::Alarm) {
                queue!(frame, SetForegroundColor(Color::DarkRed))?;
            }
            if !matches!(style, Style::Plain) {
                queue!(frame, SetAttribute(Attribute::Bold))?;
            }
            queue!(frame, Print(text), SetAttribute(Attribute::Reset))?;
        }
        io::stdout().write_all(&frame)?;
        io::stdout().flush()
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        // Both fail only if the terminal has gone.
        let _ = execute!(io::stdout(), EnableLineWrap, cursor::Show, LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}

fn quits(key: KeyEvent) -> bool {
    match key.modifiers.contains(KeyModifiers::CONTROL) {
        true => matches!(key.code, KeyCode::Char('c' | 'd')),
        false => matches!(key.code, KeyCode::Char('q' | 'Q')),
    }
}
