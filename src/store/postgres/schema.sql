CREATE TABLE tuf_auditor_format (format integer NOT NULL);

-- Every write to a history first updates its row here, on the condition that it is as the writer last saw it.
CREATE TABLE tuf_auditor_repositories (
    name text COLLATE "C" PRIMARY KEY,
    -- The generation of the head, and the first page id that it has not used.
    generation bigint NOT NULL DEFAULT 0,
    next_page bigint NOT NULL DEFAULT 0,
    -- Random, and new with each commit. It tells two heads of one generation apart.
    mark bigint NOT NULL DEFAULT 0,
    -- Random, and new with each write of the leader and each change of leader. Only the process that set it may write.
    stamp bigint NOT NULL DEFAULT 0,
    -- The node that polls the repository. It counts only while that node has a row in tuf_auditor_nodes.
    leader bigint NOT NULL DEFAULT 0,
    -- Rises when a client has asked a node other than the leader about an unknown timestamp, to make the leader poll.
    questions bigint NOT NULL DEFAULT 0,
    bytes bigint NOT NULL DEFAULT 0,
    -- The public key and the policy, as JSON.
    terms text,
    settings_version bigint NOT NULL DEFAULT 0
) WITH (fillfactor = 50);

CREATE TABLE tuf_auditor_records (
    repository text COLLATE "C" REFERENCES tuf_auditor_repositories ON DELETE CASCADE,
    key bytea,
    value bytea NOT NULL,
    PRIMARY KEY (repository, key)
);

CREATE TABLE tuf_auditor_pages (
    repository text COLLATE "C" REFERENCES tuf_auditor_repositories ON DELETE CASCADE,
    id bigint,
    -- When a commit freed the page, or NULL while it is in use. It stays a while, as other nodes may be sending it.
    freed_at timestamptz,
    bytes bytea NOT NULL,
    PRIMARY KEY (repository, id)
);
-- Pages are compressed already.
ALTER TABLE tuf_auditor_pages ALTER bytes SET STORAGE EXTERNAL;

-- Public keys. A row outlasts its repository, because the key's signatures do.
CREATE TABLE tuf_auditor_keys (
    key text PRIMARY KEY,
    repository text NOT NULL
);

-- Commits that a node has seen and the database lacked. The key is barred for as long as that record is missing.
CREATE TABLE tuf_auditor_losses (
    key text,
    repository text COLLATE "C",
    record_key bytea,
    record_value bytea,
    PRIMARY KEY (key, repository, record_key, record_value)
);

CREATE TABLE tuf_auditor_nodes (
    id bigint PRIMARY KEY,
    expires_at timestamptz NOT NULL,
    -- The repositories that the node can lead, and among them those at which it has lately failed.
    repositories text[] NOT NULL,
    ailing text[] NOT NULL
);
