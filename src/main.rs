fn main() -> std::process::ExitCode {
    tuf_auditor::main()
}
