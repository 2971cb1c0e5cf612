# MOABB lacks this set. Download OpenNeuro's ds003810 into data/peterson.
# Each person is left out in turn. The classes are imagery and rest.
defaults: {data: files, protocol: loso}
data:
  path: data/peterson
  events: {imagery: OVTK_GDF_Right, rest: OVTK_GDF_Tongue}
  tmax: 4
