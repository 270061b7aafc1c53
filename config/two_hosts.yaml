# Start host:=base on one machine and host:=field on the other, with the same ROS_DOMAIN_ID.
control:
  hops: 2
hosts:
  base: [coordinator, learner_*]
  field: [agent_*]
