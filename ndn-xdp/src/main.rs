fn main() -> std::process::ExitCode {
    ndn_xdp::main()
}
