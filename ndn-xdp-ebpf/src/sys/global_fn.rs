//! Global BPF functions, which the verifier checks once on their own, instead of once for each path to them.

use aya_ebpf::bindings::{__sk_buff, xdp_md};
use ndn_xdp_common::{Reason, face::Expected};

use super::{skb::SkbContext, xdp::XdpBuffer};

/// Defines a global BPF function behind a safe signature, of at most five [`Argument`]s.
///
/// With the kernel's mitigations each return is a mispredicted branch, so the path of a hit or a miss calls
/// `name::inlined` instead.
macro_rules! global_fn {
    ($(#[$doc:meta])* $vis:vis fn $name:ident($($arg:ident: $type:ty),* $(,)?) -> $result:ty $body:block) => {
        $vis mod $name {
            use super::*;

            #[inline(always)]
            pub fn inlined($($arg: $type),*) -> $result $body
        }

        $(#[$doc])*
        #[inline(always)]
        #[allow(unsafe_code, reason = "the call crosses the C ABI")]
        $vis fn $name($($arg: $type),*) -> $result {
            use $crate::sys::global_fn::{Argument, Return};

            #[unsafe(no_mangle)]
            #[inline(never)]
            unsafe extern "C" fn $name($($arg: <$type as Argument>::Raw),*) -> u32 {
                // SAFETY: the only caller made each with `into_raw`. The verifier wants the checks for null.
                $(let Some($arg) = (unsafe { <$type as Argument>::from_raw($arg) }) else { return <$result>::FAILURE };)*
                $name::inlined($($arg),*).into_number()
            }

            // SAFETY: the arguments come from `into_raw`, and the result from `into_number`.
            unsafe { <$result>::from_number($name($($arg.into_raw()),*)) }
        }
    };
}

pub trait Argument: Sized {
    type Raw;

    fn into_raw(self) -> Self::Raw;

    /// # Safety
    /// `raw` must come from `into_raw`, during the call that this one is part of.
    unsafe fn from_raw(raw: Self::Raw) -> Option<Self>;
}

impl<T> Argument for &T {
    type Raw = *const T;

    #[inline(always)]
    fn into_raw(self) -> *const T {
        self
    }

    #[inline(always)]
    unsafe fn from_raw(raw: *const T) -> Option<Self> {
        // SAFETY: it was such a reference, which the caller still holds.
        unsafe { raw.as_ref() }
    }
}

impl<T> Argument for &mut T {
    type Raw = *mut T;

    #[inline(always)]
    fn into_raw(self) -> *mut T {
        self
    }

    #[inline(always)]
    unsafe fn from_raw(raw: *mut T) -> Option<Self> {
        // SAFETY: it was such a reference, which the caller has given up for the call.
        unsafe { raw.as_mut() }
    }
}

macro_rules! by_value {
    ($($type:ty as $raw:ty: |$value:ident| $into:expr, $from:expr;)*) => {
        $(impl Argument for $type {
            type Raw = $raw;

            #[inline(always)]
            fn into_raw(self) -> $raw {
                let $value = self;
                $into
            }

            #[inline(always)]
            unsafe fn from_raw($value: $raw) -> Option<Self> {
                Some($from)
            }
        })*
    };
}

by_value! {
    u32 as u32: |number| number, number;
    u64 as u64: |number| number, number;
    usize as usize: |number| number, number;
    bool as u32: |flag| flag.into(), flag != 0;
    Expected as u32: |kind| kind.0, Expected(kind);
    XdpBuffer as *mut xdp_md: |context| context.0, XdpBuffer(context);
    SkbContext as *mut __sk_buff: |context| context.0, SkbContext(context);
}

pub trait Return {
    const FAILURE: u32;

    fn into_number(self) -> u32;

    /// # Safety
    /// `number` must be `FAILURE`, or come from `into_number`.
    unsafe fn from_number(number: u32) -> Self;
}

impl Return for bool {
    const FAILURE: u32 = 0;

    #[inline(always)]
    fn into_number(self) -> u32 {
        self.into()
    }

    #[inline(always)]
    unsafe fn from_number(number: u32) -> Self {
        number != 0
    }
}

/// A global function must return a number, even if it has nothing to say.
impl Return for () {
    const FAILURE: u32 = 0;

    #[inline(always)]
    fn into_number(self) -> u32 {
        1
    }

    #[inline(always)]
    unsafe fn from_number(_: u32) -> Self {}
}

impl Return for Result<(), Reason> {
    const FAILURE: u32 = Reason::NoBuffer as u32;

    #[inline(always)]
    fn into_number(self) -> u32 {
        self.map_or_else(|reason| reason as u32, |()| u32::MAX)
    }

    #[inline(always)]
    unsafe fn from_number(number: u32) -> Self {
        // SAFETY: any other number was made from a `Reason`.
        if number == u32::MAX { Ok(()) } else { Err(unsafe { core::mem::transmute::<u32, Reason>(number) }) }
    }
}
