# Pre-train once on all subjects' training trials, then fine-tune for each
extends: others
name: pooled
