//! The name server, as resolvers and the operator of a parent zone meet it.

mod delegation;
