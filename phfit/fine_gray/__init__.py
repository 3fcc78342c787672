"""Fine and Gray's regression of one cause's cumulative incidence."""
