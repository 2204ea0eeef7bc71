//! A bound on the work of judging one packet.

/// Matching may go back and try again, and names come from the wire. So each ruling has a limit of steps.
pub struct Steps(u32);

/// The steps ran out. This is not "no match", or a crafted name could get past a strict rule to a lax one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TooCostly;

impl Steps {
    pub fn new() -> Self {
        Self(250_000)
    }

    pub(super) fn take(&mut self) -> Result<(), TooCostly> {
        self.0 = self.0.checked_sub(1).ok_or(TooCostly)?;
        Ok(())
    }
}

/// Whether `test` holds for any item, unless the steps run out first.
pub fn any<T>(
    items: impl IntoIterator<Item = T>,
    mut test: impl FnMut(T) -> Result<bool, TooCostly>,
) -> Result<bool, TooCostly> {
    for item in items {
        if test(item)? {
            return Ok(true);
        }
    }
    Ok(false)
}
