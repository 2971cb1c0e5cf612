# Remove mains hum at 50 Hz
steps:
  - {name: notch, frequency: 50}
