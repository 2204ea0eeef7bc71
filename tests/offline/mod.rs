//! `replay`, `sim` and `detector`, which need no kernel.

mod attacks;
mod comon;
mod detector;
mod fairness;
mod floods;
mod papers;
mod poisoning;
mod real_traces;
mod scenarios;
mod strategies;
mod trace_formats;
