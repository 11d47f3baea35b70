-- name: begin_request
SELECT sidecar.begin_request($1);

-- name: settle_request
SELECT * FROM sidecar.settle_request($1, $2, $3);

-- name: close_request
SELECT sidecar.close_request();

-- name: suppress_request
SELECT sidecar.suppress_request();

-- name: earlier_outcome
SELECT * FROM sidecar.earlier_outcome($1);
