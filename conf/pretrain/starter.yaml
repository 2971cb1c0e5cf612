# Fine-tune the built-in decoder of left against right hand; by default with experiment=imagery
name: starter
lr_scale: 0.5
calibration_trials: null
