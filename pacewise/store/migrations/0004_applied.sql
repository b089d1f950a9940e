-- What `apply` cannot learn from the endpoint itself: that one which has deleted itself was already made,
-- and which time a relative schedule came to. There is one row for each such name in a job.
CREATE TABLE applied (
    tenant_id uuid NOT NULL REFERENCES tenants,
    job_id uuid NOT NULL REFERENCES jobs,
    name text NOT NULL,
    schedule text NOT NULL,
    run_at timestamptz,
    PRIMARY KEY (job_id, name)
);
