//! The terminal while `top` has it. Dropping the [`Screen`] gives it back as it was.

use std::fmt::Write as _;
use std::io::{self, Read, Write};

use rustix::termios::{LocalModes, OptionalActions, SpecialCodeIndex, Termios};
use rustix::termios::{tcgetattr, tcgetwinsize, tcsetattr};
use tokio_util::sync::CancellationToken;

use super::frame::{Line, Style, Window};

/// Switches to the alternate screen, hides the cursor and turns off wrapping, so that characters
/// of double width cannot push a line into the next.
const TAKE_OVER: &str = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const GIVE_BACK: &str = "\x1b[0m\x1b[?7h\x1b[?25h\x1b[?1049l";

/// The keys that quit: q, Q, Ctrl-C and Ctrl-D.
const QUIT_KEYS: &[u8] = b"qQ\x03\x04";

/// For a terminal that does not know its size, such as a serial line.
const USUAL_COLUMNS: u16 = 80;
const USUAL_ROWS: u16 = 24;

/// The size of standard output, which has no limits unless it is a terminal.
pub fn window() -> Window {
    let size = tcgetwinsize(io::stdout()).ok();
    let or_usual = |cells: u16, usual: u16| usize::from(if cells == 0 { usual } else { cells });
    Window {
        columns: size.map(|size| or_usual(size.ws_col, USUAL_COLUMNS)),
        rows: size.map(|size| or_usual(size.ws_row, USUAL_ROWS)),
    }
}

/// The whole terminal.
pub struct Screen {
    /// The settings of standard input, if it is a terminal.
    before: Option<Termios>,
    colours: bool,
}

impl Screen {
    /// Takes the terminal, and cancels `quit` when a key says to.
    pub fn open(quit: CancellationToken) -> io::Result<Self> {
        let colours = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        let screen = Self { before: tcgetattr(io::stdin()).ok(), colours };
        if let Some(mut settings) = screen.before.clone() {
            // Without ISIG, Ctrl-Z cannot leave the shell with a terminal in this state.
            settings.local_modes -= LocalModes::ICANON | LocalModes::ECHO | LocalModes::ISIG;
            settings.special_codes[SpecialCodeIndex::VMIN] = 1;
            settings.special_codes[SpecialCodeIndex::VTIME] = 0;
            tcsetattr(io::stdin(), OptionalActions::Now, &settings)?;
            // A thread of its own, since the runtime would wait for this read when it shuts down.
            std::thread::Builder::new().name("keys".into()).spawn(move || {
                let mut keys = io::stdin().lock().bytes().map_while(Result::ok);
                keys.find(|key| QUIT_KEYS.contains(key));
                quit.cancel();
            })?;
        }
        write(TAKE_OVER)?;
        Ok(screen)
    }

    /// Replaces what is shown, in one write so that it does not flicker.
    pub fn draw(&mut self, lines: &[Line]) -> io::Result<()> {
        let mut frame = String::new();
        for (index, Line { style, text }) in lines.iter().enumerate() {
            let attributes = match style {
                Style::Plain => "0",
                Style::Title => "1",
                Style::Alarm if self.colours => "1;31",
                Style::Alarm => "1",
            };
            let _ = write!(frame, "\x1b[{};1H\x1b[2K\x1b[{attributes}m{text}\x1b[0m", index + 1);
        }
        write(&frame)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        // Both fail only if the terminal has gone.
        let _ = write(GIVE_BACK);
        if let Some(before) = &self.before {
            let _ = tcsetattr(io::stdin(), OptionalActions::Flush, before);
        }
    }
}

fn write(text: &str) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(text.as_bytes())?;
    stdout.flush()
}
