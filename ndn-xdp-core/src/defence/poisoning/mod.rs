//! Verification on hit (Ruan et al.): whom to trust, when to check, and who abuses the checking.

pub mod attack_detector;
pub mod certificate;
pub mod check_queue;
pub mod keyring;
pub mod signature;
pub mod trust;
pub mod verifier;

/// The SHA-256 of a whole packet.
pub type Digest = [u8; 32];

/// Why Data failed its check.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    BadDigest,
    BadSignature,
    /// A digest, a null signature or another kind that its rule does not accept.
    Downgraded,
    /// The rule does not let that key sign for that name.
    WrongSigner,
    /// Something follows the signature, which no signer has vouched for.
    UnsignedBytes,
    /// We cannot read the packet beyond its name.
    Malformed,
    /// A kind of signature, key or key locator that we cannot check.
    Unsupported,
    NoCertificate,
    ExpiredCertificate,
    /// No anchor vouches for the signer's certificate.
    ForeignCertificate,
    ChainTooLong,
}

impl Fault {
    pub const ALL: [Self; 11] = [
        Self::BadDigest,
        Self::BadSignature,
        Self::Downgraded,
        Self::WrongSigner,
        Self::UnsignedBytes,
        Self::Malformed,
        Self::Unsupported,
        Self::NoCertificate,
        Self::ExpiredCertificate,
        Self::ForeignCertificate,
        Self::ChainTooLong,
    ];

    /// Scripts rely on these.
    pub const fn label(self) -> &'static str {
        match self {
            Self::BadDigest => "bad_digest",
            Self::BadSignature => "bad_signature",
            Self::Downgraded => "downgraded",
            Self::WrongSigner => "wrong_signer",
            Self::UnsignedBytes => "unsigned_bytes",
            Self::Malformed => "malformed",
            Self::Unsupported => "unsupported",
            Self::NoCertificate => "no_certificate",
            Self::ExpiredCertificate => "expired_certificate",
            Self::ForeignCertificate => "foreign_certificate",
            Self::ChainTooLong => "chain_too_long",
        }
    }

    /// Whether the packet itself is to blame. Otherwise it may be genuine, and an attacker who
    /// tampers with certificates must not get it dropped or refused for good.
    pub const fn proves_forgery(self) -> bool {
        matches!(
            self,
            Self::BadDigest | Self::BadSignature | Self::Downgraded | Self::WrongSigner | Self::UnsignedBytes
        )
    }
}
