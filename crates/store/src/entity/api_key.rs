use hookwright_domain::{
    access::{ApiKey, KeyHash, Role},
    name::ProjectKey,
    time::Timestamp,
};

super::entity!("api_keys" (id: String) {
    project: i64,
    role: i32,
    description: String,
    hash: String,
    created_at: i64,
    revoked_at: Option<i64>,
    revision: i64,
});

impl Model {
    pub(crate) fn new(key: &ApiKey, revision: i64) -> Self {
        Self {
            id: key.id.to_string(),
            project: key.project.0,
            role: key.role.code(),
            description: key.description.clone(),
            hash: key.hash.0.clone(),
            created_at: key.created_at.millis(),
            revoked_at: key.revoked_at.map(Timestamp::millis),
            revision,
        }
    }

    pub(crate) fn read(self) -> crate::Result<ApiKey> {
        Ok(ApiKey {
            id: self.id.parse()?,
            project: ProjectKey(self.project),
            role: super::decode(Role::from_code, self.role)?,
            description: self.description,
            hash: KeyHash(self.hash),
            created_at: Timestamp::from_millis(self.created_at),
            revoked_at: self.revoked_at.map(Timestamp::from_millis),
        })
    }
}
