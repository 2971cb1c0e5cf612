# Train each fit on several devices, with synchronised batch norm
extends: default
devices: 2
sync_batchnorm: true
