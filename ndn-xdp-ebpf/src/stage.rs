//! Functions that the verifier checks once, on their own, instead of once for each path to them.

/// Defines a global BPF function behind a safe signature. It takes the scratch memory and up to
/// four integers or contexts, and returns `Result<(), Outcome>`.
///
/// With the kernel's mitigations each return is a mispredicted branch, so the path of a hit or a
/// miss calls `name::inlined` instead.
macro_rules! stage {
    ($(#[$doc:meta])* $vis:vis fn $name:ident($scratch:ident $(, $arg:ident: $type:ty)*) $body:block) => {
        $vis mod $name {
            #[allow(unused_imports, reason = "some bodies need nothing from outside")]
            use {super::*, ndn_xdp_common::{Outcome, layout::Scratch}};

            #[inline(always)]
            pub fn inlined($scratch: &mut Scratch $(, $arg: $type)*) -> Result<(), Outcome> $body
        }

        $(#[$doc])*
        #[inline(always)]
        $vis fn $name(
            $scratch: &mut ndn_xdp_common::layout::Scratch $(, $arg: $type)*
        ) -> Result<(), ndn_xdp_common::Outcome> {
            use ndn_xdp_common::{Outcome, layout::Scratch};

            #[unsafe(no_mangle)]
            #[inline(never)]
            unsafe extern "C" fn $name(scratch: *mut Scratch $(, $arg: $type)*) -> u32 {
                // SAFETY: the only caller passes a `&mut Scratch`. The verifier wants the null check.
                let Some(scratch) = (unsafe { scratch.as_mut() }) else { return Outcome::NoBuffer as u32 };
                $name::inlined(scratch $(, $arg)*).map_or_else(|outcome| outcome as u32, |()| u32::MAX)
            }

            // SAFETY: the pointer comes from a reference.
            match unsafe { $name($scratch $(, $arg)*) } {
                u32::MAX => Ok(()),
                // SAFETY: any other number was made from an `Outcome` just above.
                outcome => Err(unsafe { core::mem::transmute::<u32, Outcome>(outcome) }),
            }
        }
    };
}
