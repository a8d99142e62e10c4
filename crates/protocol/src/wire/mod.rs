//! The JSON messages.

mod change;
mod documents;
mod explain;
mod many;
mod past;
mod query;
mod scalar;
mod status;
mod table;
mod update;

#[doc(hidden)]
pub use change::ChangeRecord;
pub use documents::{DocumentInfo, DocumentList, Written};
pub use explain::{
    ExplainedQuery, ExplainedUpkeep, ExplainedView, Explanation, Outcome, RewriteStep,
    UpkeepOutcome,
};
pub use many::{ManyReply, ManyRequest, Named};
pub use past::{VersionInfo, VersionList, When};
pub use query::{Change, Delta, Number, Order, QueryReply, QueryRequest, QueryResult, Splice};
pub use scalar::{Scalar, Variable};
pub use status::{FullStatus, SourceList, SourceStatus, Status};
pub use table::{TableReply, TableRequest};
#[doc(hidden)]
pub use update::UpdateJson;
pub use update::{
    Notice, NoticeBody, Op, Position, UpdateBody, UpdateReply, UpdateRequest, Updated,
};

pub use crate::problem::Details as ProblemDetails;
#[doc(hidden)]
pub use crate::problem::Json as ProblemJson;
