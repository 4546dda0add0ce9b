//! Headless Chromium, driven by its DevTools protocol over a pair of pipes.
//!
//! It resolves no names, so it reaches only what a test gives it by address. With
//! `BALLAST_SCREENSHOTS=DIR`, it saves a picture of each state that a test names.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use ballast_integration::{Process, Sandbox, eventually};
use serde_json::{Value, json};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(90);
const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --no-proxy-server \
    --disable-background-networking --disable-component-update --disable-sync \
    --disable-dev-shm-usage --user-data-dir=chromium --remote-debugging-pipe";

/// One tab. Dropping it fails the test if a script threw or broke the content security policy.
pub struct Browser<'a> {
    sandbox: &'a Sandbox,
    process: Option<Process>,
    commands: File,
    messages: Receiver<Value>,
    last_id: u64,
    session: Option<Value>,
    faults: Vec<Value>,
}

impl<'a> Browser<'a> {
    pub fn start(sandbox: &'a Sandbox) -> Self {
        sandbox.run("mkfifo commands messages").success();
        let as_root = if rustix::process::geteuid().is_root() { "--no-sandbox" } else { "" };
        let script = format!(
            "exec chromium {FLAGS} {as_root} --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.*' \
             3<commands 4>messages"
        );
        let process = sandbox.start_words("chromium", &["sh", "-c", &script]);
        let commands = File::options().write(true).open(sandbox.path("commands")).expect("a pipe");
        let pipe = BufReader::new(File::open(sandbox.path("messages")).expect("a pipe"));
        let (sender, messages) = mpsc::channel();
        std::thread::spawn(move || {
            let texts = pipe.split(0).map_while(Result::ok);
            texts.flat_map(|text| serde_json::from_slice(&text)).try_for_each(|it| sender.send(it))
        });
        let (process, session, faults) = (Some(process), None, Vec::new());
        let mut browser =
            Self { sandbox, process, commands, messages, last_id: 0, session, faults };
        let tab = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        let attach = json!({ "targetId": tab["targetId"], "flatten": true });
        browser.session = Some(browser.call("Target.attachToTarget", attach)["sessionId"].take());
        browser.call("Runtime.enable", json!({}));
        browser.call("Log.enable", json!({}));
        browser.resize(1440, 900);
        browser
    }

    fn send(&mut self, method: &str, params: Value) {
        self.last_id += 1;
        let mut command = json!({ "id": self.last_id, "method": method, "params": params });
        if let Some(session) = &self.session {
            command["sessionId"] = session.clone();
        }
        write!(self.commands, "{command}\0").expect("Chromium, from the package chromium");
    }

    pub fn call(&mut self, method: &str, params: Value) -> Value {
        self.send(method, params);
        loop {
            let mut message =
                self.messages.recv_timeout(ANSWER_TIMEOUT).expect("Chromium's answer");
            if message["id"] == self.last_id {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
            if message["method"] == "Runtime.exceptionThrown"
                || message["params"]["entry"]["source"] == "security"
            {
                self.faults.push(message);
            }
        }
    }

    pub fn resize(&mut self, width: u32, height: u32) {
        let size =
            json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
        self.call("Emulation.setDeviceMetricsOverride", size);
    }

    pub fn open(&mut self, url: &str) {
        let outcome = self.call("Page.navigate", json!({ "url": url }));
        assert!(outcome["errorText"].is_null(), "{url}: {outcome}");
    }

    /// The value of a script's last expression.
    #[track_caller]
    pub fn eval(&mut self, script: &str) -> Value {
        let params = json!({ "expression": script, "returnByValue": true, "awaitPromise": true });
        let mut outcome = self.call("Runtime.evaluate", params);
        assert!(outcome["exceptionDetails"].is_null(), "{script}: {outcome}");
        outcome["result"]["value"].take()
    }

    /// The visible text of each element that `selector` matches.
    pub fn texts(&mut self, selector: &str) -> Vec<String> {
        let all = format!("[...document.querySelectorAll({})]", json!(selector));
        let texts = self.eval(&format!("{all}.map((it) => it.innerText ?? it.textContent)"));
        serde_json::from_value(texts).expect("texts")
    }

    /// Waits until the first element that `selector` matches shows all of `parts`.
    #[track_caller]
    pub fn wait_for(&mut self, selector: &str, parts: &[&str]) {
        eventually(&format!("{selector} showing {parts:?}"), || {
            let first = self.texts(selector).into_iter().next();
            assert!(self.faults.is_empty(), "{:#?}", self.faults);
            match first {
                Some(text) if parts.iter().all(|part| text.contains(part)) => Ok(()),
                Some(text) => Err(text),
                None => Err(format!("no such element, in: {:?}", self.texts("body"))),
            }
        });
    }

    /// Clicks the first element that `selector` matches and that shows `text`.
    #[track_caller]
    pub fn click(&mut self, selector: &str, text: &str) {
        let script = format!(
            "[...document.querySelectorAll({})].filter((it) => it.innerText.includes({}))
                .slice(0, 1).map((it) => (it.focus(), it.click())).length",
            json!(selector),
            json!(text)
        );
        eventually(&format!("{selector} with {text:?}"), || match self.eval(&script) {
            clicked if clicked == 1 => Ok(()),
            _ => Err(self.texts("body")),
        });
    }

    /// Replaces the text of the search box, as if by typing.
    pub fn search(&mut self, text: &str) {
        self.wait_for("input", &[]);
        self.eval("{ const box = document.querySelector('input'); box.focus(); box.select(); }");
        self.call("Input.insertText", json!({ "text": text }));
    }

    /// The exceptions and breaches of policy so far, which then no longer fail the test.
    pub fn take_faults(&mut self) -> Vec<Value> {
        self.eval("0");
        std::mem::take(&mut self.faults)
    }

    pub fn screenshot(&mut self, name: &str) {
        let Some(dir) = std::env::var_os("BALLAST_SCREENSHOTS") else { return };
        let size = self.call("Page.getLayoutMetrics", json!({}))["cssContentSize"].take();
        let clip =
            json!({ "x": 0, "y": 0, "width": size["width"], "height": size["height"], "scale": 1 });
        let params = json!({ "captureBeyondViewport": true, "clip": clip });
        let picture = self.call("Page.captureScreenshot", params);
        self.sandbox.write("picture", picture["data"].as_str().expect("a picture"));
        let path = std::path::absolute(Path::new(&dir).join(name).with_extension("png"));
        let path = path.expect("a path").to_string_lossy().into_owned();
        self.sandbox.run_words(&["sh", "-c", "base64 -d picture >\"$0\"", &path]).success();
    }
}

impl Drop for Browser<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.eval("0");
            // Killed, it would leave its helpers writing to the sandbox while that is removed.
            self.session = None;
            self.send("Browser.close", json!({}));
            self.process.take().map(Process::finish);
            assert!(self.faults.is_empty(), "{:#?}", self.faults);
        }
    }
}
