# Any motor-imagery set of MOABB's, by data.name
defaults: {protocol: within_session}
source: moabb
