//! The Rust examples of the docs, which users have copied into their programs.

use std::error::Error;
use std::fs;

use ballast_agent::nbd::client::Client;
use ballast_integration::in_checkout;

/// The example of `docs/reference/nbd.md`. It is not run, because its address is a real agent's.
#[expect(dead_code, reason = "compiling it is the test")]
async fn write_and_read_back() -> Result<(), Box<dyn Error>> {
    let client = Client::connect(&"127.0.0.1:10809".parse()?, "data").await?;
    client.write(4096, b"hello").await?;
    client.flush().await?;
    assert_eq!(client.read(4096, 5).await?, b"hello");
    Ok(())
}

fn without_layout(code: &str) -> String {
    code.split_whitespace().collect()
}

#[test]
fn every_rust_example_of_the_docs_is_compiled_here() {
    let compiled = without_layout(include_str!("examples.rs"));
    let mut paths = vec![in_checkout("README.md"), in_checkout("docs")];
    let mut examples = 0;
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|extension| extension == "md") {
            for block in fs::read_to_string(&path).unwrap().split("```rust\n").skip(1) {
                let (code, _) = block.split_once("```").unwrap();
                let page = path.display();
                assert!(compiled.contains(&without_layout(code)), "add this of {page}:\n{code}");
                examples += 1;
            }
        }
    }
    assert!(examples > 0, "the docs have lost their example");
}
