//! What the fuzz targets share. Their checks are in `ndn_xdp::lab::fuzz`, beside the parsers.

#[macro_export]
macro_rules! target {
    ($harness:ident) => {
        #[cfg(feature = "libfuzzer")]
        libfuzzer_sys::fuzz_target!(|input: &[u8]| {
            _ = ndn_xdp::lab::fuzz::$harness(input);
        });

        /// Without the fuzzer, a target replays the files that it is given.
        #[cfg(not(feature = "libfuzzer"))]
        fn main() -> std::io::Result<()> {
            for file in std::env::args().skip(1) {
                let is_accepted = ndn_xdp::lab::fuzz::$harness(&std::fs::read(&file)?);
                println!("{file}: {}", if is_accepted { "accepted" } else { "refused" });
            }
            Ok(())
        }
    };
}
