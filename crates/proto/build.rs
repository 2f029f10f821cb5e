fn main() -> std::io::Result<()> {
    tonic_prost_build::configure()
        .bytes(".")
        .compile_protos(&["proto/sessions.proto", "proto/moves.proto", "proto/names.proto"], &["proto"])
}
