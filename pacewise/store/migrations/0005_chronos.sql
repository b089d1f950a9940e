-- An agent's id is the audience of its tokens, so it belongs to one tenant.
CREATE TABLE chronos_agents (
    agent text PRIMARY KEY,
    tenant_id uuid NOT NULL REFERENCES tenants,
    issuer text -- the public URL of the API that last armed it
);

-- The endpoint that stands for one of an agent's jobs.
CREATE TABLE chronos_arms (
    agent text NOT NULL REFERENCES chronos_agents,
    job_id text NOT NULL,
    tenant_id uuid NOT NULL,
    endpoint_id uuid NOT NULL UNIQUE REFERENCES endpoints ON DELETE CASCADE,
    fired timestamptz[] NOT NULL DEFAULT '{}', -- the latest times whose fire the agent accepted, newest first
    relayed bigint NOT NULL DEFAULT 0, -- the newest webhook-timestamp of a relay
    PRIMARY KEY (agent, job_id)
);

-- The keys that sign fires, which serve every tenant.
CREATE TABLE chronos_keys (
    kid text PRIMARY KEY,
    private sealed NOT NULL,
    public json NOT NULL,
    signs_from timestamptz NOT NULL,
    published_until timestamptz
);
