//! Projects, API keys and what each role may do.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};

use crate::{
    coded::coded,
    name::{ApiKeyId, ProjectId, ProjectKey},
    signing::random_bytes,
    time::Timestamp,
};

#[derive(Clone, Debug)]
pub struct Project {
    pub key: ProjectKey,
    pub id: ProjectId,
    pub description: String,
    pub created_at: Timestamp,
    pub deleted: bool,
}

coded! {
    Role { Viewer = 1, Publisher = 2, Admin = 3, Operator = 4 }
}

/// What a call needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permission {
    /// Any valid key.
    Identify,
    Read,
    Publish,
    Manage,
    Operate,
}

impl Role {
    pub fn grants(self, permission: Permission) -> bool {
        match permission {
            Permission::Identify => true,
            Permission::Read => self != Self::Publisher,
            Permission::Publish => self != Self::Viewer,
            Permission::Manage => self >= Self::Admin,
            Permission::Operate => self == Self::Operator,
        }
    }

    /// Whether it may read the path and query of a destination's URL, which often hold a token.
    pub fn sees_whole_urls(self) -> bool {
        self.grants(Permission::Manage)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Viewer => "viewer",
            Self::Publisher => "publisher",
            Self::Admin => "admin",
            Self::Operator => "operator",
        }
    }
}

/// Who makes a call.
#[derive(Clone, Debug)]
pub struct Caller {
    pub project: ProjectKey,
    pub role: Role,
    /// `None` on a server without keys.
    pub key: Option<ApiKeyId>,
}

/// The SHA-256 of a key's secret. The secret is 256 random bits, so a slow hash would add nothing.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct KeyHash(pub String);

impl KeyHash {
    pub fn of(secret: &[u8]) -> Self {
        Self(hex::encode(ring::digest::digest(&ring::digest::SHA256, secret)))
    }
}

#[derive(Clone, Debug)]
pub struct ApiKey {
    pub id: ApiKeyId,
    pub project: ProjectKey,
    pub role: Role,
    pub description: String,
    pub hash: KeyHash,
    pub created_at: Timestamp,
    pub revoked_at: Option<Timestamp>,
}

impl ApiKey {
    /// A new key and its secret.
    pub fn generate(
        project: ProjectKey,
        role: Role,
        description: String,
        now: Timestamp,
    ) -> (Self, String) {
        let secret = format!("hwk_{}", URL_SAFE_NO_PAD.encode(random_bytes::<32>()));
        let (id, hash) = (ApiKeyId::generate(), KeyHash::of(secret.as_bytes()));
        (Self { id, project, role, description, hash, created_at: now, revoked_at: None }, secret)
    }
}
