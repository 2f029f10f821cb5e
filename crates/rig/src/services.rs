//! etcd and an S3 server.

use tempfile::TempDir;
use tokio::process::Command;

use crate::process::{Process, Signal, free_port, run};

const S3_KEY: &str = "test-key";
const S3_SECRET: &str = "test-secret";

async fn curl(arguments: &[&str]) -> anyhow::Result<String> {
    run(Command::new("curl")
        .args(["--silent", "--fail-with-body", "--noproxy", "*", "--max-time", "5"])
        .args(arguments))
    .await
}

pub struct Etcd {
    pub port: u16,
    peer_port: u16,
    process: Process,
    dir: TempDir,
}

impl Etcd {
    pub async fn start() -> anyhow::Result<Self> {
        let (port, peer_port, dir) = (free_port()?, free_port()?, tempfile::tempdir()?);
        Ok(Self { process: Self::launch(port, peer_port, &dir).await?, port, peer_port, dir })
    }

    async fn launch(port: u16, peer_port: u16, dir: &TempDir) -> anyhow::Result<Process> {
        let [client, peer] = [port, peer_port].map(|port| format!("http://127.0.0.1:{port}"));
        let mut command = Command::new("etcd");
        command.arg("--data-dir").arg(dir.path().join("data"));
        command.args([
            "--listen-client-urls",
            &client,
            "--advertise-client-urls",
            &client,
            "--listen-peer-urls",
            &peer,
        ]);
        command.args([
            "--initial-advertise-peer-urls",
            &peer,
            "--initial-cluster",
            &format!("default={peer}"),
        ]);
        let log = dir.path().join("log");
        let mut process = Process::start(&mut command, &log)?;
        process.until_ready(&log, async || curl(&[&format!("{client}/health")]).await).await?;
        Ok(process)
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub async fn kill(&mut self) -> anyhow::Result<()> {
        self.process.end(Signal::KILL).await.map(drop)
    }

    /// After [`Self::kill`], with the same data and address.
    pub async fn start_again(&mut self) -> anyhow::Result<()> {
        self.process = Self::launch(self.port, self.peer_port, &self.dir).await?;
        Ok(())
    }
}

/// SeaweedFS, with a bucket named `dunlin`.
pub struct S3 {
    pub port: u16,
    _process: Process,
    _dir: TempDir,
}

impl S3 {
    /// What a client needs in its environment.
    pub const CREDENTIALS: [(&str, &str); 2] =
        [("AWS_ACCESS_KEY_ID", S3_KEY), ("AWS_SECRET_ACCESS_KEY", S3_SECRET)];

    pub async fn start() -> anyhow::Result<Self> {
        let (port, dir) = (free_port()?, tempfile::tempdir()?);
        let credentials = [serde_json::json!({"accessKey": S3_KEY, "secretKey": S3_SECRET})];
        let identity = serde_json::json!({"name": "tests", "credentials": credentials, "actions": ["Admin", "Read", "Write", "List"]});
        std::fs::write(
            dir.path().join("s3.json"),
            serde_json::json!({"identities": [identity]}).to_string(),
        )?;

        let mut command = Command::new("weed");
        command.current_dir(dir.path()).args([
            "server",
            "-dir=.",
            "-ip=127.0.0.1",
            "-master.telemetry=false",
        ]);
        command.args(["-master.volumeSizeLimitMB=256", "-volume.max=64", "-s3", "-s3.config=s3.json"]);
        command.args(["-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"]);
        command.args(["-s3.port.iceberg=0", "-s3.port.lance=0", &format!("-s3.port={port}")]);
        for flag in [
            "master.port",
            "master.port.grpc",
            "volume.port",
            "volume.port.grpc",
            "filer.port",
            "filer.port.grpc",
            "s3.port.grpc",
        ] {
            command.arg(format!("-{flag}={}", free_port()?));
        }
        let log = dir.path().join("log");
        let mut process = Process::start(&mut command, &log)?;
        let user = format!("{S3_KEY}:{S3_SECRET}");
        // The bucket, and then an object, which can be written only once the server has a volume.
        for path in ["dunlin", "dunlin/ready"] {
            let url = format!("http://127.0.0.1:{port}/{path}");
            let put = [
                "--aws-sigv4",
                "aws:amz:us-east-1:s3",
                "--user",
                &user,
                "-H",
                "x-amz-content-sha256: UNSIGNED-PAYLOAD",
                "-X",
                "PUT",
                &url,
            ];
            process.until_ready(&log, async || curl(&put).await).await?;
        }
        Ok(Self { port, _process: process, _dir: dir })
    }
}
