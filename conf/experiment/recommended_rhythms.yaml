# `recommended` on the mu and beta bands alone, without the slow waves from the eyes and the cue
defaults: {experiment: recommended}
name: recommended_rhythms
preprocess: {bandpass: {low: 8, high: 30}}
model: {members: [compact, log_power, tangent_space]}
