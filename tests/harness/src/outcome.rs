//! Assertions on the outcome of a call.

use std::fmt::Debug;

use tonic::{Code, Response, Status};
use tonic_types::StatusExt;

/// Unwraps the result of an RPC in the way that the test expects.
pub trait Outcome<T> {
    /// The call succeeded.
    fn answer(self) -> T;
    /// The call failed with `code`.
    fn refused(self, code: Code) -> Status;
    /// The call failed with `INVALID_ARGUMENT`, and its message and `BadRequest` name `field` or a
    /// part of it.
    fn invalid(self, field: &str) -> Status;
}

impl<T: Debug> Outcome<T> for Result<Response<T>, Status> {
    #[track_caller]
    fn answer(self) -> T {
        match self {
            Ok(response) => response.into_inner(),
            Err(status) => panic!("the call failed: {:?}: {}", status.code(), status.message()),
        }
    }

    #[track_caller]
    fn refused(self, code: Code) -> Status {
        let status = match self {
            Ok(response) => panic!("expected {code:?}, got {:.500}", format!("{response:?}")),
            Err(status) => status,
        };
        assert_eq!(status.code(), code, "{}", status.message());
        status
    }

    #[track_caller]
    fn invalid(self, field: &str) -> Status {
        assert!(self.is_err(), "a bad {field} was accepted");
        let status = self.refused(Code::InvalidArgument);
        let details = status.get_details_bad_request();
        let violations = details.map(|details| details.field_violations).unwrap_or_default();
        let message = status.message();
        assert_eq!(violations.len(), 1, "BadRequest violations of {message:?}");
        let rest = violations[0].field.strip_prefix(field);
        assert!(
            rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '['])),
            "expected {field}, got {message:?}"
        );
        assert!(message.starts_with(&violations[0].field), "{message:?}");
        status
    }
}
