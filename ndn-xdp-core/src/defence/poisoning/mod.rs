//! Verification on hit (Ruan et al.): whom to trust, when to check, and who abuses the checking.

pub mod attack_detector;
pub mod certificate;
pub mod chain;
pub mod check_queue;
pub mod keyring;
pub mod precedents;
pub mod rule;
pub mod schema;
pub mod signature;
pub mod trust;
pub mod verifier;

/// The SHA-256 of a whole packet.
pub type Digest = [u8; 32];

/// Each fill takes one or two. Where the CPU has no instructions for it, ring's vector code is the quickest.
pub fn sha256(bytes: &[u8]) -> Digest {
    let mut digest = Digest::default();
    digest.copy_from_slice(ring::digest::digest(&ring::digest::SHA256, bytes).as_ref());
    digest
}

/// Why Data failed its check.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    BadDigest,
    BadSignature,
    /// A digest, a null signature or another kind that its rule does not accept.
    Downgraded,
    /// The rule does not let that key sign for that name.
    WrongSigner,
    /// Its schema has no rule for that name, so no packet of that name could verify.
    NoRule,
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
    pub const ALL: [Self; 12] = [
        Self::BadDigest,
        Self::BadSignature,
        Self::Downgraded,
        Self::WrongSigner,
        Self::NoRule,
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
            Self::NoRule => "no_rule",
            Self::UnsignedBytes => "unsigned_bytes",
            Self::Malformed => "malformed",
            Self::Unsupported => "unsupported",
            Self::NoCertificate => "no_certificate",
            Self::ExpiredCertificate => "expired_certificate",
            Self::ForeignCertificate => "foreign_certificate",
            Self::ChainTooLong => "chain_too_long",
        }
    }

    /// Whether the packet itself is at odds with the rules. Otherwise it may be genuine, and an attacker who
    /// tampers with certificates must not get it dropped or refused for good.
    pub const fn is_in_packet(self) -> bool {
        use Fault::{BadDigest, BadSignature, Downgraded, NoRule, UnsignedBytes, WrongSigner};
        matches!(self, BadDigest | BadSignature | Downgraded | WrongSigner | NoRule | UnsignedBytes)
    }
}

/// What a failure says of the packet, and so what follows from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Diagnosis {
    /// Its bytes do not match its signature, whatever the rules are.
    Forged,
    /// Rules that have been seen to work there refuse it.
    AgainstRules,
    /// The same, but a certificate may yet turn up.
    Suspect,
    /// Nothing shows that the rules are right for it. We do not serve it, and do nothing more.
    TrustMismatch,
}

impl Diagnosis {
    /// Whether the same packet need not be checked again.
    pub const fn is_final(self) -> bool {
        matches!(self, Self::Forged | Self::AgainstRules)
    }
}
