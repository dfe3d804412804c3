from fastbilevel.survey.survey import read_survey as read_survey  # FORWARD
