# Euclidean alignment from each test session's unlabelled trials (transductive)
steps:
  - {name: align, transductive: true}
