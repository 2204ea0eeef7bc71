//! The BPF programs. They need Linux 6.6, for TCX.
//!
//! Start in `programs`, where each is one pipeline from a frame to a verdict. It calls the `steps`, which reach the
//! kernel only through `sys`.
#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]
#![allow(clippy::needless_borrows_for_generic_args, reason = "a key passed by value is copied to the stack")]

#[macro_use]
mod sys;
#[macro_use]
mod steps;

mod programs;
