# AdamW with cosine decay
extends: adam
name: adamw
weight_decay: 0.01
