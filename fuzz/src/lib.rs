//! What the fuzz targets share.

pub mod harness;

#[macro_export]
macro_rules! target {
    ($harness:ident) => {
        #[cfg(feature = "libfuzzer")]
        libfuzzer_sys::fuzz_target!(|input: &[u8]| {
            _ = $crate::harness::$harness(input);
        });

        /// Without the fuzzer, a target replays the files that it is given.
        #[cfg(not(feature = "libfuzzer"))]
        fn main() -> std::io::Result<()> {
            for file in std::env::args().skip(1) {
                let is_accepted = $crate::harness::$harness(&std::fs::read(&file)?);
                println!("{file}: {}", if is_accepted { "accepted" } else { "refused" });
            }
            Ok(())
        }
    };
}
