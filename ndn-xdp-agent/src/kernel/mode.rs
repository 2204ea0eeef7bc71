//! Where the XDP program runs.

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// Native if the driver can and it pays, else generic
    Auto,
    /// In the driver
    Native,
    /// In the network stack; works with any driver
    Generic,
    /// No XDP at all, on an interface without Ethernet headers
    #[value(skip)]
    Tc,
}

impl std::fmt::Display for Mode {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}
