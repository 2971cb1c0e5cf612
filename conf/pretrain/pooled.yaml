# Pre-train once on all subjects' training trials, then fine-tune for each subject
extends: others
name: pooled
