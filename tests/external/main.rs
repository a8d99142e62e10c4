//! The binary beside other programs: BaseX, eXist-db, NATS, Chromium, xmllint, schemathesis and
//! more. `.ci/install` installs them, and a test fails where one is missing.

mod basex;
mod examples;
mod exist;
mod install;
mod nats_access;
mod replicas;
mod scripts;
mod servers;
#[path = "../support/mod.rs"]
mod support;
mod validation;
