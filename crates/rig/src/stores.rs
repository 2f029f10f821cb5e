//! Object stores, each with a bucket named `dunlin`.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::hmac;
use tempfile::TempDir;
use tokio::process::Command;

use crate::http::curl;
use crate::process::{Process, free_port};

const S3_KEY: &str = "test-key";
const S3_SECRET: &str = "test-secret";
const AZURE_ACCOUNT: &str = "tests";
/// "test-key", in Base64.
const AZURE_KEY: &str = "dGVzdC1rZXk=";

/// What a client needs in its environment, so that it looks for credentials nowhere else.
pub(crate) const CREDENTIALS: [(&str, &str); 5] = [
    ("AWS_ACCESS_KEY_ID", S3_KEY),
    ("AWS_SECRET_ACCESS_KEY", S3_SECRET),
    ("AZURE_STORAGE_ACCOUNT_NAME", AZURE_ACCOUNT),
    ("AZURE_STORAGE_ACCOUNT_KEY", AZURE_KEY),
    (
        "GOOGLE_SERVICE_ACCOUNT_KEY",
        r#"{"disable_oauth": true, "client_email": "", "private_key": "", "private_key_id": ""}"#,
    ),
];

/// SeaweedFS.
pub struct S3 {
    pub port: u16,
    _process: Process,
    _dir: TempDir,
}

impl S3 {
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
        command.args(["-s3.port.iceberg=0", &format!("-s3.port={port}")]);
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

/// Azurite, Microsoft's emulator of Azure's blob service.
pub struct Azure {
    pub endpoint: String,
    _process: Process,
    _dir: TempDir,
}

impl Azure {
    pub async fn start() -> anyhow::Result<Self> {
        let (port, dir) = (free_port()?, tempfile::tempdir()?);
        let mut command = Command::new("azurite-blob");
        command.current_dir(dir.path()).env("AZURITE_ACCOUNTS", format!("{AZURE_ACCOUNT}:{AZURE_KEY}"));
        command.args(["--blobHost", "127.0.0.1", "--blobPort", &port.to_string()]);
        command.args(["--disableTelemetry", "--inMemoryPersistence", "--silent", "--skipApiVersionCheck"]);
        let (log, endpoint) = (dir.path().join("log"), format!("http://127.0.0.1:{port}/{AZURE_ACCOUNT}"));
        let mut process = Process::start(&mut command, &log)?;
        let create = format!("{endpoint}/dunlin?restype=container");
        let (version, date) = ("x-ms-version:2023-11-03", "x-ms-date:Thu, 01 Jan 2026 00:00:00 GMT");
        // Shared Key: the verb, eleven headers that are absent here, the x-ms ones, and the resource.
        let signed = format!(
            "PUT{}{date}\n{version}\n/{AZURE_ACCOUNT}/{AZURE_ACCOUNT}/dunlin\nrestype:container",
            "\n".repeat(12)
        );
        let signature =
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &STANDARD.decode(AZURE_KEY)?), signed.as_bytes());
        let authorization =
            format!("Authorization: SharedKey {AZURE_ACCOUNT}:{}", STANDARD.encode(signature));
        process
            .until_ready(&log, async || {
                curl(&["-X", "PUT", "-H", version, "-H", date, "-H", &authorization, &create]).await
            })
            .await?;
        Ok(Self { endpoint, _process: process, _dir: dir })
    }
}
