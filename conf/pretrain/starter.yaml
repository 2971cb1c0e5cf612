# Fine-tune the shipped decoder of left against right hand; it implies experiment=imagery
name: starter
lr_scale: 0.5
calibration_trials: null
