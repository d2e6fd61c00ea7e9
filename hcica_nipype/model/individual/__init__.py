"""Estimate each person's own networks, by shrinking their scan's maps towards the group's."""
