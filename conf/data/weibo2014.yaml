# Weibo2014 through MOABB: 10 subjects, 1 session, 60 channels, 6 classes
defaults: {protocol: within_session}
source: moabb
name: Weibo2014
events:
  {left_hand: 1, right_hand: 2, hands: 3, feet: 4, left_hand_right_foot: 5, right_hand_left_foot: 6}
tmax: 4
