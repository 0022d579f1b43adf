fn main() -> std::process::ExitCode {
    forecached::run()
}
