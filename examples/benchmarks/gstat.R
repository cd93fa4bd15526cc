# Usage: Rscript gstat.R TASK TABLE.csv. Writes the task's table, and prints the seconds it took.
suppressMessages({library(gstat); library(sp); library(spacetime)})
arguments <- commandArgs(trailingOnly = TRUE)
data(DE_RB_2005)
record <- DE_RB_2005
# Plain coordinates in metres, so that nothing depends on the version of PROJ.
places <- coordinates(record@sp)
altitude <- record@sp$station_altitude
record@sp <- SpatialPoints(places)

tasks <- list(
  record = function() {
    station <- record@index[, 1]
    data.frame(station, time = format(index(record@time)[record@index[, 2]], "%Y-%m-%d"),
               x = places[station, 1], y = places[station, 2], altitude = altitude[station],
               pm10 = record@data$PM10)
  },
  variogram = function() {
    found <- variogramST(PM10 ~ 1, record, tlags = 0:6, boundaries = (0:15) * 20000, progress = FALSE)
    data.frame(pairs = found$np, gamma = found$gamma)
  },
  # The first three stations, each left out in turn.
  kriging = function() {
    model <- vgmST("metric", joint = vgm(100, "Exp", 3e5, 10), stAni = 1.5e5)
    attr(model, "temporal unit") <- "days"
    do.call(rbind, lapply(1:3, function(k) {
      target <- record[k, , drop = FALSE]
      found <- krigeST(PM10 ~ 1, record[seq_len(nrow(places))[-k], ], target, model, nmax = 50,
                       stAni = 1.5e5 / 86400, progress = FALSE)
      data.frame(station = k, error = found$var1.pred - target$PM10)
    }))
  }
)
seconds <- system.time(table <- tasks[[arguments[1]]]())[["elapsed"]]
write.csv(table, arguments[2], row.names = FALSE)
cat("\n", seconds, "\n")
