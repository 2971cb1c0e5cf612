# Split each subject's trials, with all of the subject's sessions pooled
extends: within_session
pool_sessions: true
