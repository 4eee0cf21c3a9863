//! What may be done to an engine's branches.

/// What may be done to an engine's branches. Start from [`NONE`](Self::NONE).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capabilities {
    /// A copy of its blocks is a copy of the database, so it can be branched or be a template.
    pub branch: bool,
    /// It can be taken back to an earlier state of its blocks.
    pub reset: bool,
    /// It has [`Engine::export`](crate::Engine::export).
    pub export: bool,
    /// It enforces read-only access, for a branch and for a token, and the limits in a branch's settings.
    pub limits: bool,
    /// Its import heeds [`Import::locale`](crate::Import::locale).
    pub locale: bool,
}

impl Capabilities {
    /// For an engine that keeps its data elsewhere.
    pub const NONE: Self = Self { branch: false, reset: false, export: false, limits: false, locale: false };

    /// Sets [`branch`](Self::branch).
    #[must_use]
    pub const fn with_branch(self) -> Self {
        Self { branch: true, ..self }
    }

    /// Sets [`reset`](Self::reset).
    #[must_use]
    pub const fn with_reset(self) -> Self {
        Self { reset: true, ..self }
    }

    /// Sets [`export`](Self::export).
    #[must_use]
    pub const fn with_export(self) -> Self {
        Self { export: true, ..self }
    }

    /// Sets [`limits`](Self::limits).
    #[must_use]
    pub const fn with_limits(self) -> Self {
        Self { limits: true, ..self }
    }

    /// Sets [`locale`](Self::locale).
    #[must_use]
    pub const fn with_locale(self) -> Self {
        Self { locale: true, ..self }
    }
}
