# A wrapping token has only this policy: it can be exchanged for the reply that it wraps.
path "sys/wrapping/unwrap" { capabilities = ["update"] }
path "cubbyhole/response" { capabilities = ["read"] }
