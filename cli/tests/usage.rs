//! Mistakes that need no running system get an error that says what to do.

use std::process::Command;

#[test]
fn a_wrong_command_line_fails_and_names_the_cause() {
    let scratch = env!("CARGO_TARGET_TMPDIR");
    for (words, cause) in [
        ("cell create Not_A_Name".to_owned(), "not a valid cell name"),
        ("cell move acme --strategy teleport".to_owned(), "iterative-copy"),
        ("status".to_owned(), "there is no kubeconfig"),
        ("status --admin 127.0.0.1:1".to_owned(), "is `dunlin dev` running?"),
        ("dev --nodes 0".to_owned(), "needs --etcd and --catalog"),
        ("store verify --store /nonexistent".to_owned(), "there is no directory /nonexistent"),
        (format!("store verify --store {}", env!("CARGO_MANIFEST_DIR")), "not a Dunlin store"),
        ("dev --lease-ttl 1s".to_owned(), "from 2s"),
        (
            format!("dev --dir {scratch} --pg-port 0 --http-port 0 --admin-port 0 --store ftp://x"),
            "ftp:// is not supported",
        ),
    ] {
        let mut command = Command::new(env!("CARGO_BIN_EXE_dunlin"));
        let output =
            command.env_clear().env("KUBECONFIG", "/nonexistent").args(words.split(' ')).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && message.contains(cause), "{words}: {message}");
    }
}
