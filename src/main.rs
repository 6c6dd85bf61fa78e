//! The `voxroam` command.

fn main() -> std::process::ExitCode {
    voxroam::cli::main()
}
